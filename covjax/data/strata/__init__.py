"""Tables by age, region or any other stratum."""
