"""An ASAM OpenSCENARIO XML parameter variation, as a pool's table."""
