//! What guards a node's ports. The password and the certificate can be replaced while it runs.

use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};

use rustls::ServerConfig;

use super::secret::Password;
use super::tls::{Certificate, PeerTls};
use super::{NodeError, Secret};

pub(crate) struct Access {
    secret: Option<Secret>,
    password: RwLock<Option<Password>>,
    certificate: Option<Arc<Certificate>>,
    peer_tls: RwLock<Arc<PeerTls>>,
}

impl Access {
    pub(super) fn new(
        secret: Option<Secret>,
        password: Option<Password>,
        tls: Option<&(PathBuf, PathBuf)>,
    ) -> Result<Self, NodeError> {
        let certificate = tls.map(|(chain, key)| Certificate::read(chain, key).map(Arc::new)).transpose()?;
        // Whoever may join gets every key, so it must take no less to join than to be a client.
        let for_peers =
            secret.clone().or_else(|| password.map(Password::to_secret)).unwrap_or_else(Secret::none);
        let peer_tls = PeerTls::new(&for_peers).map_err(NodeError::system("cannot set up TLS"))?;
        Ok(Self { secret, password: password.into(), certificate, peer_tls: Arc::new(peer_tls).into() })
    }

    pub(super) fn peer_tls(&self) -> Arc<PeerTls> {
        self.peer_tls.read().unwrap_or_else(PoisonError::into_inner).clone()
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
        let new =
            Self::new(self.secret.clone(), password.map(|password| Password::new(password.as_bytes())), tls)?;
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
        *self.peer_tls.write().unwrap_or_else(PoisonError::into_inner) = new.peer_tls();
        Ok(())
    }
}
