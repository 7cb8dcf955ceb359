//! What a company's network asks of a run's connections.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Stands for `daemon --proxy`, and unlike a flag is not shown to other users.
pub const PROXY_VARIABLE: &str = "BEADLE_PROXY";

/// A proxy's URL as it was given, with any password, and not yet checked.
#[derive(Clone, Serialize, Deserialize)]
pub struct ProxySetting {
    /// The variable, key or flag that gave it.
    pub source: String,
    pub url: String,
}

impl fmt::Debug for ProxySetting {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.source)
    }
}

/// It goes from the launcher to the broker, and never into the log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Company {
    pub proxy: Option<ProxySetting>,
    /// For port 80, in place of `proxy`.
    pub plain_proxy: Option<ProxySetting>,
    pub no_proxy: String,
    /// The certificates that the caller trusts beyond the system's, in PEM.
    pub authorities: String,
}

impl Company {
    pub fn is_empty(&self) -> bool {
        self.proxy.is_none() && self.plain_proxy.is_none() && self.authorities.is_empty()
    }
}
