//! The password and certificate of the client and HTTP ports, which can be replaced while the node runs.

use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};

use rustls::ServerConfig;

use super::NodeError;
use super::secret::Password;
use super::tls::Certificate;

pub(crate) struct Access {
    password: RwLock<Option<Password>>,
    certificate: Option<Arc<Certificate>>,
}

impl Access {
    pub(super) fn new(
        password: Option<Password>,
        tls: Option<&(PathBuf, PathBuf)>,
    ) -> Result<Self, NodeError> {
        let certificate = tls.map(|(chain, key)| Certificate::read(chain, key).map(Arc::new)).transpose()?;
        Ok(Self { password: RwLock::new(password), certificate })
    }

    pub(super) fn password(&self) -> Option<Password> {
        *self.password.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn tls(&self) -> Result<Option<ServerConfig>, NodeError> {
        self.certificate.clone().map(Certificate::into_config).transpose()
    }

    /// Takes both the password and the files of `tls`, or neither. Connections that stand are not affected.
    pub(crate) fn reload(
        &self,
        password: Option<&str>,
        tls: Option<&(PathBuf, PathBuf)>,
    ) -> Result<(), NodeError> {
        let new = Self::new(password.map(|password| Password::new(password.as_bytes())), tls)?;
        let refuse = |why: &str| Err(NodeError::Setting(why.to_owned()));
        if self.password().is_some() && new.password().is_none() {
            return refuse("it takes a restart to do without a password");
        }
        match (&self.certificate, &new.certificate) {
            (Some(ours), Some(new)) => ours.replace(new),
            (None, None) => {}
            _ => return refuse("it takes a restart to turn TLS on or off"),
        }
        *self.password.write().unwrap_or_else(PoisonError::into_inner) = new.password();
        Ok(())
    }
}
