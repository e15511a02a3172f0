"""LPs and convex QPs whose bounds, rays and infeasibility are checked by weak duality."""
