"""This package has the parallel tools and the linear algebra, with no physics or statistics."""
