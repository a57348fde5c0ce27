//! Live rates for each rule.
