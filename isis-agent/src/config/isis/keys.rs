//! Authentication keys as the configuration gives them.

use std::path::{Path, PathBuf};

use isis_proto::{Algorithm, Key, Levels, PerLevel};
use serde::Deserialize;

use super::Problem;
use crate::config::secret::Secret;

/// Each key that may apply costs a digest for every forged PDU.
const MAX_KEYS: usize = 16;

/// What is done with a SHA secret that is longer than the digest.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum LongSecret {
    Rfc5310,
    Hmac,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct KeyConfig {
    algorithm: Algorithm,
    id: Option<u16>,
    secret: Option<Secret>,
    secret_file: Option<PathBuf>,
    level: Option<Levels>,
    long_secret: Option<LongSecret>,
    #[serde(skip)]
    loaded: Option<Key>,
}

impl KeyConfig {
    /// The error names the field at fault.
    fn read(&self, folder: &Path) -> Result<Key, (&'static str, String)> {
        let file = self.secret_file.as_ref().map(|path| folder.join(path));
        let field = if file.is_some() {
            "secret-file"
        } else {
            "secret"
        };
        let secret = Secret::given(self.secret.as_ref(), file.as_deref())
            .map_err(|message| (field, message))?
            .ok_or(("algorithm", "a key needs `secret` or `secret-file`".into()))?;
        if self.algorithm.has_key_id() && self.id.is_none() {
            return Err((
                "algorithm",
                "a SHA key needs an `id`, the same on every system".into(),
            ));
        }
        let key =
            Key::new(self.algorithm, self.id.unwrap_or(0), secret.bytes()).ok_or_else(|| {
                (
                    field,
                    format!("a secret has 1 to {} bytes", Key::MAX_SECRET_LEN),
                )
            })?;
        Ok(match self.long_secret {
            Some(LongSecret::Hmac) => key.with_plain_hmac(),
            Some(LongSecret::Rfc5310) | None => key,
        })
    }

    /// Warns of a secret on which systems differ, unless the operator has chosen.
    pub fn warning(&self) -> Option<String> {
        let is_open = self.long_secret.is_none() && self.loaded.as_ref()?.has_long_secret();
        let id = self.id.filter(|_| is_open)?;
        Some(format!(
            "key {id} has a secret longer than its digest, and systems differ on those; set the key's \
             `long-secret` to \"rfc5310\", or to \"hmac\" for a peer that uses plain HMAC, as Holo does"
        ))
    }
}

/// Reads the secrets of the list at `path` in the configuration.
pub(super) fn load(keys: &mut [KeyConfig], folder: &Path, path: &str, problems: &mut Vec<Problem>) {
    if keys.len() > MAX_KEYS {
        return problems.push(Problem::new(
            path,
            format!("a list has at most {MAX_KEYS} keys"),
        ));
    }
    for (index, key) in keys.iter_mut().enumerate() {
        match key.read(folder) {
            Ok(loaded) => key.loaded = Some(loaded),
            Err((field, message)) => {
                problems.push(Problem::new(format!("{path}.{index}.{field}"), message))
            }
        }
    }
}

/// The loaded keys of each level, in order.
pub(super) fn by_level(keys: &[KeyConfig]) -> PerLevel<Vec<Key>> {
    PerLevel(isis_proto::Level::BOTH.map(|level| {
        let in_level = keys
            .iter()
            .filter(|key| key.level.is_none_or(|levels| levels.contains(level)));
        in_level.filter_map(|key| key.loaded.clone()).collect()
    }))
}
