//! ExaBGP's rule text.
