"""The findings, tables and figures of a twin study."""
