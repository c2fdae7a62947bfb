//! Encrypts a stream from end to end. The handshake is Noise NN; then each side signs the handshake's hash with its
//! Nostr key, which is the channel binding of section 11.2 of the Noise specification.

use std::sync::Arc;

use snow::StatelessTransportState;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::keys::crypto::TAG_BYTES;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::Signed;
use crate::net::tunnel::mux::Stream;

const PROTOCOL: &str = "Noise_NN_25519_ChaChaPoly_SHA256";
const PROLOGUE: &[u8] = b"lookback tunnel 1";
const MAX_MESSAGE_BYTES: usize = u16::MAX as usize;
const CALLER: &str = "tunnel_caller";
const CALLEE: &str = "tunnel_callee";

fn broken(cause: impl std::fmt::Display) -> Error {
    Error::new(Code::ProviderOffline, format!("the tunnel broke: {cause}"))
}

/// Writes the message that `make` puts into a buffer, after its length.
async fn write(
    output: &mut (impl AsyncWrite + Unpin),
    buffer: &mut [u8],
    make: impl FnOnce(&mut [u8]) -> Result<usize, snow::Error>,
) -> Result<()> {
    let len = make(&mut buffer[2..]).map_err(broken)?;
    buffer[..2].copy_from_slice(&(len as u16).to_be_bytes());
    output.write_all(&buffer[..2 + len]).await.map_err(broken)
}

async fn read<'a>(input: &mut (impl AsyncRead + Unpin), buffer: &'a mut [u8]) -> Result<&'a [u8]> {
    let message = &mut buffer[..input.read_u16().await.map_err(broken)?.into()];
    input.read_exact(message).await.map_err(broken)?;
    Ok(message)
}

fn buffer() -> Vec<u8> {
    vec![0; 2 + MAX_MESSAGE_BYTES]
}

/// With `callee` we are the caller, and go on only if that key answers. Gives the peer's key and the plain stream.
pub(super) async fn secure(
    mut stream: Stream,
    identity: &Identity,
    clock: &Clock,
    callee: Option<Npub>,
) -> Result<(Npub, DuplexStream)> {
    let builder = snow::Builder::new(PROTOCOL.parse().map_err(broken)?)
        .prologue(PROLOGUE)
        .map_err(broken)?;
    let mut handshake = if callee.is_some() {
        builder.build_initiator()
    } else {
        builder.build_responder()
    }
    .map_err(broken)?;
    let (mut wire, mut plain) = (buffer(), buffer());
    while !handshake.is_handshake_finished() {
        match handshake.is_my_turn() {
            true => {
                write(&mut stream, &mut wire, |message| {
                    handshake.write_message(&[], message)
                })
                .await?
            }
            false => drop(
                handshake
                    .read_message(read(&mut stream, &mut wire).await?, &mut plain)
                    .map_err(broken)?,
            ),
        }
    }
    let (hash, cipher) = (
        hex::encode(handshake.get_handshake_hash()),
        handshake.into_stateless_transport_mode().map_err(broken)?,
    );
    let (own_role, peer_role) = if callee.is_some() {
        (CALLER, CALLEE)
    } else {
        (CALLEE, CALLER)
    };
    let proof = serde_json::to_vec(&Signed::action(
        identity,
        clock,
        own_role,
        None,
        &[("handshake", &hash)],
        &"",
    )?)
    .map_err(broken)?;
    write(&mut stream, &mut wire, |message| {
        cipher.write_message(0, &proof, message)
    })
    .await?;

    let len = cipher
        .read_message(0, read(&mut stream, &mut wire).await?, &mut plain)
        .map_err(broken)?;
    let theirs: Signed = serde_json::from_slice(&plain[..len]).map_err(broken)?;
    theirs.check_genuine(peer_role)?;
    if theirs.tag("handshake") != Some(&hash)
        || callee.is_some_and(|wanted| wanted != theirs.author())
    {
        return Code::AuthFailed
            .fail("the station connected us to someone other than the device that was asked for");
    }
    Ok((theirs.author(), pump(stream, Arc::new(cipher))))
}

/// Each direction counts its messages, so that none can be dropped, repeated or moved. Message 0 was the proof.
fn pump(stream: Stream, cipher: Arc<StatelessTransportState>) -> DuplexStream {
    let (theirs, ours) = tokio::io::duplex(2 * MAX_MESSAGE_BYTES);
    let ((mut from_app, mut to_app), (mut from_peer, mut to_peer)) =
        (tokio::io::split(ours), tokio::io::split(stream));
    let sealer = cipher.clone();
    let outward = async move {
        let (mut plain, mut wire) = (vec![0; MAX_MESSAGE_BYTES - TAG_BYTES], buffer());
        for nonce in 1.. {
            let len @ 1.. = from_app.read(&mut plain).await.map_err(broken)? else {
                break;
            };
            write(&mut to_peer, &mut wire, |message| {
                sealer.write_message(nonce, &plain[..len], message)
            })
            .await?;
        }
        to_peer.shutdown().await.map_err(broken)
    };
    let inward = async move {
        let (mut plain, mut wire) = (buffer(), buffer());
        for nonce in 1.. {
            let len = cipher
                .read_message(nonce, read(&mut from_peer, &mut wire).await?, &mut plain)
                .map_err(broken)?;
            to_app.write_all(&plain[..len]).await.map_err(broken)?;
        }
        Ok::<_, Error>(())
    };
    // HTTP knows the length of all that it sends, so either direction's end is the end of both.
    tokio::spawn(async {
        tokio::select! { _ = outward => {}, _ = inward => {} }
    });
    theirs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_key_that_was_called_can_answer() {
        let (alice, bob, mallory, clock) = (
            Identity::generate(),
            Identity::generate(),
            Identity::generate(),
            Clock::default(),
        );
        let call = async |answerer: &Identity| {
            let (near, far) = tokio::io::duplex(4096);
            tokio::join!(
                secure(Box::new(near), &alice, &clock, Some(bob.npub())),
                secure(Box::new(far), answerer, &clock, None)
            )
        };
        crate::base::runtime::runtime().block_on(async {
            let (Ok((_, mut near)), Ok((caller, mut far))) = call(&bob).await else {
                panic!("the handshake failed")
            };
            near.write_u32(7).await.unwrap();
            assert_eq!((caller, far.read_u32().await.unwrap()), (alice.npub(), 7));
            assert_eq!(call(&mallory).await.0.unwrap_err().code(), Code::AuthFailed);
        });
    }
}
