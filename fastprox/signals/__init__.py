"""What `denoise_tv` and `trend_filter` are made of. Private."""
