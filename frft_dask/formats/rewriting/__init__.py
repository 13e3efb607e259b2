"""Write a copy of a file with new samples, and everything else as it was.

Each module takes the samples in the layout that its format's reader gives.
"""
