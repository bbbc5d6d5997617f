"""Times and dates as model steps: `calendars`, the `clock`, and finding a `regular` one."""
