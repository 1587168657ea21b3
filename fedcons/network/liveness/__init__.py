"""Who is alive. One failure detector serves every transport; start at detector.py."""
