"""The ``.cam`` namespaces. They document and delegate."""
