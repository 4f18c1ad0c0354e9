"""How often does the target fail in service?"""
