"""In what ways does the target fail, and where?"""
