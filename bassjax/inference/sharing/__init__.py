"""`share=True`: learning what a batch shares, and fitting one curve given that."""
