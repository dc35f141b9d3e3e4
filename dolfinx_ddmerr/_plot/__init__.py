"""What `dolfinx_ddmerr.plot` offers."""
