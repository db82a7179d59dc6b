"""Many events measured on one importance sample."""
