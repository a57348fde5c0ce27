//! A receive-only BGP speaker for FlowSpec.
