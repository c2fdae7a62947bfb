//! Makes an S3 client from a store's URL and the `AWS_` variables.

use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path as Key;
use object_store::{ClientConfigKey, RetryConfig};

use crate::base::error::{Code, Error, Result};
use crate::base::runtime::runtime;
use crate::base::text;

/// A client that is told this waits and tries again, and a scrub does not take it for damage.
pub(super) fn offline_error(error: object_store::Error) -> Error {
    let cause = text::from_peer(&error.to_string());
    let message = format!("the provider's object store failed: {cause}");
    Error::new(Code::ProviderOffline, message)
}

fn invalid_error(message: impl ToString) -> Error {
    Error::new(Code::InvalidInput, message.to_string())
}

/// A client of one bucket, and the prefix under which the store lies.
pub(super) struct Connection {
    pub client: AmazonS3,
    prefix: Key,
}

impl Connection {
    /// Checks the URL and the variables. It sends no request.
    pub(super) fn new(url: &str) -> Result<Self> {
        let place = url.strip_prefix("s3://").unwrap_or_default();
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        if bucket.is_empty() {
            let message = format!("{url:?} is not a store like s3://bucket/prefix");
            return Err(invalid_error(message));
        }
        let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
        if std::env::var_os("AWS_TIMEOUT").is_none() {
            // It covers a whole pack's upload, and a client waits 120 seconds for that.
            let timeout = AmazonS3ConfigKey::Client(ClientConfigKey::Timeout);
            builder = builder.with_config(timeout, "110s");
        }
        let value_of = |key| builder.get_config_value(&key);
        // Without these, object_store would go looking for a cloud's metadata service.
        if value_of(AmazonS3ConfigKey::AccessKeyId).is_none()
            || value_of(AmazonS3ConfigKey::SecretAccessKey).is_none()
        {
            return Err(invalid_error(format!(
                "{url} needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and for your own server \
                 AWS_ENDPOINT_URL"
            )));
        }
        let endpoint = value_of(AmazonS3ConfigKey::S3Endpoint)
            .or_else(|| value_of(AmazonS3ConfigKey::Endpoint));
        let is_plain_http = endpoint.is_some_and(|endpoint| endpoint.starts_with("http://"));
        let retry = RetryConfig {
            max_retries: 6,
            retry_timeout: Duration::from_secs(90),
            ..RetryConfig::default()
        };
        let _inside = runtime().enter();
        let builder = builder.with_allow_http(is_plain_http).with_retry(retry);
        Ok(Self {
            client: builder.build().map_err(invalid_error)?,
            prefix: Key::parse(prefix).map_err(invalid_error)?,
        })
    }

    /// Where in the bucket the store's `key` lies.
    pub(super) fn path(&self, key: &str) -> Result<Key> {
        Key::parse(format!("{}/{key}", self.prefix)).map_err(invalid_error)
    }
}
