"""The product: tables, models, pages, the HTTP service and the `wrf` command."""
