"""Moving one failure towards the nominal scenario, a target run at a time."""
