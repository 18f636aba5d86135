//! Keys in messages for people.

use std::fmt::{self, Write};

/// Shows bytes in quotes: text as text, anything else escaped, and only the start of a long key.
pub struct Quoted<'a>(pub &'a [u8]);

const SHOWN_BYTES: usize = 80;

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for chunk in self.0[..self.0.len().min(SHOWN_BYTES)].utf8_chunks() {
            write!(f, "{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii())?;
        }
        f.write_char('"')?;
        if self.0.len() > SHOWN_BYTES {
            write!(f, "... ({} bytes)", self.0.len())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_and_the_rest_is_escaped() {
        assert_eq!(Quoted("café".as_bytes()).to_string(), r#""café""#);
        assert_eq!(Quoted(b"a\n\"\xff").to_string(), r#""a\n\"\xff""#);
    }

    #[test]
    fn a_long_key_is_cut_and_measured() {
        assert!(Quoted(&[b'k'; 500]).to_string().ends_with("k\"... (500 bytes)"));
    }
}
