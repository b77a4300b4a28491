"""What people look at: tables, plots and W&B runs."""
