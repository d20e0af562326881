"""fail2ban's filters, used as they are installed."""
