"""From suprema to contours."""
