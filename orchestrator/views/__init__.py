"""What people see of a campaign: its status, the export, the report, the live page and MLflow."""
