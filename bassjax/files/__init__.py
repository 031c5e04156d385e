"""Tables in and out, and saved fits. `import bassjax` loads none of this."""
