//! Authentication keys as the configuration gives them.

use std::fmt;
use std::path::{Path, PathBuf};

use isis_flowspec::text;
use isis_proto::{Algorithm, Key, Levels, PerLevel};
use serde::{Deserialize, Deserializer, de};

use super::Problem;
use crate::input;

/// Each key that may apply costs a digest for every forged PDU.
const MAX_KEYS: usize = 16;
const MAX_SECRET_FILE: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct KeyConfig {
    algorithm: Algorithm,
    id: Option<u16>,
    secret: Option<Secret>,
    secret_file: Option<PathBuf>,
    level: Option<Levels>,
    #[serde(skip)]
    loaded: Option<Key>,
}

#[derive(Clone, PartialEq)]
struct Secret(String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Serde's own message would quote the value.
        String::deserialize(deserializer)
            .map(Self)
            .map_err(|_| de::Error::custom("`secret` must be in quotes"))
    }
}

impl KeyConfig {
    /// The error names the field at fault.
    fn read(&self, folder: &Path) -> Result<Key, (&'static str, String)> {
        let (field, secret) = match (&self.secret, &self.secret_file) {
            (Some(secret), None) => ("secret", secret.0.clone().into_bytes()),
            (None, Some(path)) => {
                let bytes = input::read_file(&folder.join(path), MAX_SECRET_FILE);
                (
                    "secret-file",
                    secret_of_file(bytes.map_err(|error| ("secret-file", error.to_string()))?),
                )
            }
            (None, None) => {
                return Err(("algorithm", "a key needs `secret` or `secret-file`".into()));
            }
            (Some(_), Some(_)) => {
                return Err((
                    "secret-file",
                    "give `secret` or `secret-file`, not both".into(),
                ));
            }
        };
        if self.algorithm.has_key_id() && self.id.is_none() {
            return Err((
                "algorithm",
                "a SHA key needs an `id`, the same on every system".into(),
            ));
        }
        Key::new(self.algorithm, self.id.unwrap_or(0), &secret).ok_or_else(|| {
            (
                field,
                format!("a secret has 1 to {} bytes", Key::MAX_SECRET_LEN),
            )
        })
    }
}

/// Text loses its byte-order mark and its last line ending; anything else is taken as it is.
fn secret_of_file(bytes: Vec<u8>) -> Vec<u8> {
    let has_mark = [&b"\xef\xbb\xbf"[..], b"\xff\xfe", b"\xfe\xff"]
        .iter()
        .any(|mark| bytes.starts_with(mark));
    let text = if has_mark {
        Ok(text::decode(bytes))
    } else {
        String::from_utf8(bytes)
    };
    text.map_or_else(
        |binary| binary.into_bytes(),
        |text| text.trim_end_matches(['\r', '\n']).into(),
    )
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

#[cfg(test)]
mod tests {
    use super::secret_of_file;

    #[test]
    fn a_secret_file_reads_the_same_however_it_was_saved() {
        for saved in [
            &b"k y"[..],
            b"k y\n",
            b"k y\r\n",
            b"\xef\xbb\xbfk y\r\n",
            b"\xff\xfek\0 \0y\0\r\0\n\0",
        ] {
            assert_eq!(secret_of_file(saved.to_vec()), b"k y");
        }
        assert_eq!(secret_of_file(b"\x80\x01\n".to_vec()), b"\x80\x01\n");
    }
}
