//! GoBGP and ExaBGP as peers.
