//! The tokens that clients show, and their roles.

use std::path::{Path, PathBuf};

use parking_lot::RwLock;
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use crate::NodeError;
use crate::gateway::Role;

const SHORTEST_TOKEN: usize = 16;

/// Tokens are compared by their digests, so that not even a length shows in the time taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub fn of(token: &[u8]) -> Self {
        Self(digest(&SHA256, token).as_ref().try_into().expect("SHA-256 gives 32 bytes"))
    }
}

pub(super) struct Tokens {
    path: PathBuf,
    known: RwLock<Vec<(Fingerprint, Role)>>,
}

impl Tokens {
    pub fn load(path: PathBuf) -> Result<Self, NodeError> {
        Ok(Self { known: RwLock::new(read(&path)?), path })
    }

    /// Returns whether they have changed.
    pub fn reload(&self) -> Result<bool, NodeError> {
        let known = read(&self.path)?;
        Ok(std::mem::replace(&mut *self.known.write(), known.clone()) != known)
    }

    pub fn role_of(&self, shown: Fingerprint) -> Option<Role> {
        let known = self.known.read();
        known
            .iter()
            .filter(|(token, _)| token.0.ct_eq(&shown.0).into())
            .map(|&(_, role)| role)
            .max()
    }
}

fn read(path: &Path) -> Result<Vec<(Fingerprint, Role)>, NodeError> {
    let parsed = std::fs::read_to_string(path)
        .map_err(|error| error.to_string())
        .and_then(|text| parse(&text));
    parsed.map_err(|cause| {
        NodeError::new(format!("cannot read tokens from {}: {cause}", path.display()))
    })
}

/// No message repeats any of the text, which may be a secret.
fn parse(text: &str) -> Result<Vec<(Fingerprint, Role)>, String> {
    let mut known: Vec<(Fingerprint, Role)> = Vec::new();
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let words: Vec<_> =
            line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
        let (role, token) = match words[..] {
            [] => continue,
            [role, token] => {
                (Role::ALL.into_iter().find(|r| r.name().eq_ignore_ascii_case(role)), token)
            }
            _ => (None, ""),
        };
        let role = role.ok_or(format!(
            "line {number} is not admin, read-write or read-only and then a token"
        ))?;
        if token.len() < SHORTEST_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!(
                "the token in line {number} is not {SHORTEST_TOKEN} or more ASCII characters"
            ));
        }
        let token = Fingerprint::of(token.as_bytes());
        if known.iter().any(|&(other, its_role)| other == token && its_role != role) {
            return Err(format!("the token in line {number} has another role too"));
        }
        known.push((token, role));
    }
    if known.is_empty() { Err("it holds none".into()) } else { Ok(known) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_as_people_save_it() {
        let text = "\u{feff}# Ours\r\nAdmin\t0123456789abcdef  # until May\r\n\r\n read-only fedcba9876543210";
        let tokens = Tokens { path: PathBuf::new(), known: parse(text).unwrap().into() };
        let shown = ["0123456789abcdef", "fedcba9876543210", "0123456789abcde", ""];
        let roles = shown.map(|token| tokens.role_of(Fingerprint::of(token.as_bytes())));
        assert_eq!(roles, [Some(Role::Admin), Some(Role::ReadOnly), None, None]);
    }

    #[test]
    fn a_bad_line_is_named_and_not_repeated() {
        for (text, fault) in [
            ("# nothing", "holds none"),
            ("\nhunter2hunter2hunter2", "line 2 is not"),
            ("hunter2hunter2hunter2 admin", "line 1 is not"),
            ("admin hunter2", "line 1 is not 16 or more"),
            (
                "admin hunter2hunter2hunter2\nread-only hunter2hunter2hunter2",
                "line 2 has another role",
            ),
        ] {
            let message = parse(text).err().unwrap();
            assert!(message.contains(fault) && !message.contains("hunter2"), "{message}");
        }
    }
}
