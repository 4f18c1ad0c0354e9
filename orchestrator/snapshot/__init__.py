"""What is known of a campaign at one moment. Views, findings and the search all read it."""
