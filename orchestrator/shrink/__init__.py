"""What is the mildest scenario that still fails?"""
