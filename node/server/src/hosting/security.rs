//! Who may connect to a node. The files that say so are read again whenever they change.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::certificates::Certificates;
use super::tokens::{Fingerprint, Tokens};
use crate::NodeError;
use crate::gateway::Role;
use crate::life::every;

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Security {
    pub certificates: Option<Certificates>,
    tokens: Option<Tokens>,
}

impl Security {
    pub fn load(certificates: Option<PathBuf>, tokens: Option<PathBuf>) -> Result<Self, NodeError> {
        if tokens.is_some() && certificates.is_none() {
            tracing::warn!(
                "without --certs, tokens travel in the clear and the peer service is open"
            );
        }
        let certificates = certificates.map(Certificates::load).transpose()?;
        Ok(Self { certificates, tokens: tokens.map(Tokens::load).transpose()? })
    }

    pub fn is_complete(&self) -> bool {
        self.certificates.is_some() && self.tokens.is_some()
    }

    /// Where there are no tokens, everyone is an admin.
    pub fn role_of(&self, shown: Option<Fingerprint>) -> Option<Role> {
        self.tokens.as_ref().map_or(Some(Role::Admin), |tokens| tokens.role_of(shown?))
    }

    /// Files that are not sound, as they may not be half-way through a renewal, are passed over.
    pub async fn keep_fresh(self: Arc<Self>) {
        let (mut ticks, mut failures) = (every(RELOAD_INTERVAL), [None, None]);
        loop {
            ticks.tick().await;
            let reloads = [
                ("certificates", self.certificates.as_ref().map(Certificates::reload)),
                ("tokens", self.tokens.as_ref().map(Tokens::reload)),
            ];
            for ((what, reload), last_failure) in reloads.into_iter().zip(&mut failures) {
                if matches!(reload, Some(Ok(true))) {
                    tracing::info!("reloaded the {what}");
                }
                let failure = reload.and_then(Result::err).map(|error| error.to_string());
                if let Some(error) = failure.as_ref().filter(|_| failure != *last_failure) {
                    tracing::error!(error, "keeping the old {what}");
                }
                *last_failure = failure;
            }
        }
    }
}
