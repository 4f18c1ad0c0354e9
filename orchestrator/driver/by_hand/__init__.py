"""What a person does to a campaign: run sheets, earlier results, corrections and approvals."""
