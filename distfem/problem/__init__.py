"""Problems and their solutions. Internal."""
