"""Small failure probabilities of structures whose material varies randomly in space."""
