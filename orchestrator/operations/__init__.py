"""What a person does to a campaign: asks for runs, tells, imports and corrects results, and steers the runs."""
