"""What newly fails in this build, and what was fixed?"""
