"""The mesh as arrays: the reference element, the cells, the facets and the regions."""
