"""What is made of a result: tables, pictures, the report and other libraries' objects."""
