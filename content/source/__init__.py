"""The sending side: what a station serves, and what a client relays."""
