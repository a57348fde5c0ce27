//! Actions as BGP extended communities.
