//! The handle's commands that read a key and write it in one step.

use super::Handle;
use crate::key::{Bytes, Key};
use crate::peer::{
    Answer, Condition, Expiry, ExpiryCondition, QueryError, Request, Update, Updated, plain_float,
};

/// Each of these takes effect at one instant, and at most once. They need agreed ranges, as `pgrid-cluster` has, and
/// otherwise fail with [`QueryError::NotAgreed`].
impl Handle {
    /// Stores `value` if the present one meets the `condition`, and returns whether it did.
    ///
    /// ```
    /// # actix_rt::System::new().block_on(async {
    /// # let overlay = pgrid::Overlay::builder().peers(3).start()?;
    /// # let grid = overlay.handle();
    /// use pgrid::{Condition, Expiry};
    ///
    /// let lease = Expiry::After(std::time::Duration::from_secs(30));
    /// assert!(grid.put_if("lock", "mine", Condition::Absent, lease).await?);
    /// assert!(!grid.put_if("lock", "yours", Condition::Absent, lease).await?);
    /// assert!(grid.compare_and_swap("lock", Some("mine".into()), None).await?);
    /// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
    /// ```
    pub async fn put_if(
        &self,
        key: impl Into<Key>,
        value: impl Into<Bytes>,
        condition: Condition,
        expiry: Expiry,
    ) -> Result<bool, QueryError> {
        let set = Update::Set { value: Some(value.into()), when: condition, wants_value: false };
        Ok(self.update(key.into(), set, expiry).await?.is_done)
    }

    /// Replaces the value `expected` by `new`, and returns whether it was there. `None` stands for no value. Any
    /// deadline stays.
    pub async fn compare_and_swap(
        &self,
        key: impl Into<Key>,
        expected: Option<Bytes>,
        new: Option<Bytes>,
    ) -> Result<bool, QueryError> {
        let set = Update::Set {
            value: new,
            when: expected.map_or(Condition::Absent, Condition::Equal),
            wants_value: false,
        };
        Ok(self.update(key.into(), set, Expiry::Unchanged).await?.is_done)
    }

    /// Stores `value`, and returns the one before it. Any deadline is gone.
    pub async fn swap(
        &self,
        key: impl Into<Key>,
        value: impl Into<Bytes>,
    ) -> Result<Option<Bytes>, QueryError> {
        let set = Update::Set { value: Some(value.into()), when: Condition::Always, wants_value: true };
        Ok(self.update(key.into(), set, Expiry::Never).await?.value)
    }

    /// Deletes `key`, and returns the value that it had.
    pub async fn take(&self, key: impl Into<Key>) -> Result<Option<Bytes>, QueryError> {
        let delete = Update::Set { value: None, when: Condition::Always, wants_value: true };
        Ok(self.update(key.into(), delete, Expiry::Never).await?.value)
    }

    /// Adds `step` to a value that is a decimal integer, or to 0 if there is none. Returns the sum.
    pub async fn increment(&self, key: impl Into<Key>, step: i64) -> Result<i64, QueryError> {
        Ok(self.update(key.into(), Update::Add(step), Expiry::Unchanged).await?.number)
    }

    /// The same for any decimal number.
    pub async fn increment_float(&self, key: impl Into<Key>, step: f64) -> Result<f64, QueryError> {
        let sum = self.update(key.into(), Update::AddFloat(step), Expiry::Unchanged).await?.value;
        sum.and_then(|sum| plain_float(&sum)).ok_or(QueryError::Uncertain)
    }

    /// Adds `bytes` to the end of the value, or makes them the value. Returns its new length.
    pub async fn append(&self, key: impl Into<Key>, bytes: impl Into<Bytes>) -> Result<usize, QueryError> {
        Ok(self.update(key.into(), Update::Append(bytes.into()), Expiry::Unchanged).await?.number as usize)
    }

    /// Writes `bytes` into the value from `offset` on, after padding it with zeros if need be. Returns its new length.
    pub async fn overwrite(
        &self,
        key: impl Into<Key>,
        offset: usize,
        bytes: impl Into<Bytes>,
    ) -> Result<usize, QueryError> {
        Ok(self.update(key.into(), Update::Overwrite(offset, bytes.into()), Expiry::Unchanged).await?.number
            as usize)
    }

    /// As [`Self::expire`], if the present deadline meets the `condition`. Returns whether it has been changed.
    pub async fn expire_if(
        &self,
        key: impl Into<Key>,
        expiry: Expiry,
        condition: ExpiryCondition,
    ) -> Result<bool, QueryError> {
        Ok(self
            .update(key.into(), Update::Retime { when: vec![condition], wants_value: false }, expiry)
            .await?
            .is_done)
    }

    pub(crate) async fn update(
        &self,
        key: Key,
        update: Update,
        expiry: Expiry,
    ) -> Result<Updated, QueryError> {
        match self.ask(Request::Update(key, update, expiry)).await? {
            Answer::Updated(updated) => Ok(updated),
            _ => Err(QueryError::Uncertain),
        }
    }
}
