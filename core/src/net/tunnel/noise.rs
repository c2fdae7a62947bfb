//! Encrypts a stream from end to end. The handshake is Noise NN; then each side signs the
//! handshake's hash with its Nostr key, which is the channel binding of section 11.2 of the Noise
//! specification.

use snow::{HandshakeState, StatelessTransportState};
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
/// Every message follows its length, a big-endian `u16`.
const LENGTH_BYTES: usize = 2;
/// The first encrypted message in each direction is the proof of the sender's key.
const PROOF_NONCE: u64 = 0;
const CALLER_ACTION: &str = "tunnel_caller";
const CALLEE_ACTION: &str = "tunnel_callee";

/// Which end of a call we are.
#[derive(Clone, Copy)]
pub(super) enum Side {
    /// We made the call, and go on only if this key answers.
    Caller { callee: Npub },
    /// We take the call, from any key.
    Callee,
}

impl Side {
    fn own_action(self) -> &'static str {
        match self {
            Self::Caller { .. } => CALLER_ACTION,
            Self::Callee => CALLEE_ACTION,
        }
    }

    fn peer_action(self) -> &'static str {
        match self {
            Self::Caller { .. } => CALLEE_ACTION,
            Self::Callee => CALLER_ACTION,
        }
    }

    fn accepts(self, peer: Npub) -> bool {
        match self {
            Self::Caller { callee } => peer == callee,
            Self::Callee => true,
        }
    }
}

fn broken(cause: impl std::fmt::Display) -> Error {
    Error::new(Code::ProviderOffline, format!("the tunnel broke: {cause}"))
}

/// Writes the message that `make` puts into a buffer, after its length.
async fn write(
    output: &mut (impl AsyncWrite + Unpin),
    buffer: &mut [u8],
    make: impl FnOnce(&mut [u8]) -> Result<usize, snow::Error>,
) -> Result<()> {
    let len = make(&mut buffer[LENGTH_BYTES..]).map_err(broken)?;
    buffer[..LENGTH_BYTES].copy_from_slice(&(len as u16).to_be_bytes());
    let framed = &buffer[..LENGTH_BYTES + len];
    output.write_all(framed).await.map_err(broken)
}

/// Reads one message into `buffer`, and gives the part that it fills.
async fn read<'a>(input: &mut (impl AsyncRead + Unpin), buffer: &'a mut [u8]) -> Result<&'a [u8]> {
    let len = input.read_u16().await.map_err(broken)?;
    let message = &mut buffer[..len.into()];
    input.read_exact(message).await.map_err(broken)?;
    Ok(message)
}

/// Room for any message with its length.
fn buffer() -> Vec<u8> {
    vec![0; LENGTH_BYTES + MAX_MESSAGE_BYTES]
}

/// Sets up encryption on `stream`, and has both sides prove their keys. It gives the peer's key and
/// a stream of the plaintext.
pub(super) async fn secure(
    mut stream: Stream,
    identity: &Identity,
    clock: &Clock,
    side: Side,
) -> Result<(Npub, DuplexStream)> {
    let mut wire = buffer();
    let mut plain = buffer();
    let handshake = shake_hands(&mut stream, side, &mut wire, &mut plain).await?;
    let hash = hex::encode(handshake.get_handshake_hash());
    let cipher = handshake.into_stateless_transport_mode().map_err(broken)?;

    let tags = [("handshake", &*hash)];
    let ours = Signed::action(identity, clock, side.own_action(), None, &tags, &"")?;
    let proof = serde_json::to_vec(&ours).map_err(broken)?;
    let seal = |message: &mut [u8]| cipher.write_message(PROOF_NONCE, &proof, message);
    write(&mut stream, &mut wire, seal).await?;

    let message = read(&mut stream, &mut wire).await?;
    let len = cipher
        .read_message(PROOF_NONCE, message, &mut plain)
        .map_err(broken)?;
    let theirs: Signed = serde_json::from_slice(&plain[..len]).map_err(broken)?;
    theirs.check_genuine(side.peer_action())?;
    if theirs.tag("handshake") != Some(&hash) || !side.accepts(theirs.author()) {
        return Code::AuthFailed
            .fail("the station connected us to someone other than the device that was asked for");
    }
    Ok((theirs.author(), start_transport(stream, cipher)))
}

/// Runs the Noise handshake to its end. `wire` and `plain` are scratch space.
async fn shake_hands(
    stream: &mut Stream,
    side: Side,
    wire: &mut [u8],
    plain: &mut [u8],
) -> Result<HandshakeState> {
    let protocol = PROTOCOL.parse().map_err(broken)?;
    let builder = snow::Builder::new(protocol)
        .prologue(PROLOGUE)
        .map_err(broken)?;
    let mut handshake = match side {
        Side::Caller { .. } => builder.build_initiator().map_err(broken)?,
        Side::Callee => builder.build_responder().map_err(broken)?,
    };
    while !handshake.is_handshake_finished() {
        if handshake.is_my_turn() {
            let make = |message: &mut [u8]| handshake.write_message(&[], message);
            write(stream, wire, make).await?;
        } else {
            let message = read(stream, wire).await?;
            handshake.read_message(message, plain).map_err(broken)?;
        }
    }
    Ok(handshake)
}

/// Starts the task that encrypts to `stream` and decrypts from it, and gives the plain end.
///
/// Each direction counts its messages in the nonce, so that none can be dropped, repeated or moved.
fn start_transport(stream: Stream, cipher: StatelessTransportState) -> DuplexStream {
    let (theirs, ours) = tokio::io::duplex(2 * MAX_MESSAGE_BYTES);
    let (from_app, to_app) = tokio::io::split(ours);
    let (from_peer, to_peer) = tokio::io::split(stream);
    // HTTP knows the length of all that it sends, so either direction's end is the end of both.
    tokio::spawn(async move {
        tokio::select! {
            _ = encrypt_all(from_app, to_peer, &cipher) => {}
            _ = decrypt_all(from_peer, to_app, &cipher) => {}
        }
    });
    theirs
}

async fn encrypt_all(
    mut from_app: impl AsyncRead + Unpin,
    mut to_peer: impl AsyncWrite + Unpin,
    cipher: &StatelessTransportState,
) -> Result<()> {
    let mut plain = vec![0; MAX_MESSAGE_BYTES - TAG_BYTES];
    let mut wire = buffer();
    for nonce in PROOF_NONCE + 1.. {
        let len = from_app.read(&mut plain).await.map_err(broken)?;
        if len == 0 {
            break;
        }
        let seal = |message: &mut [u8]| cipher.write_message(nonce, &plain[..len], message);
        write(&mut to_peer, &mut wire, seal).await?;
    }
    to_peer.shutdown().await.map_err(broken)
}

async fn decrypt_all(
    mut from_peer: impl AsyncRead + Unpin,
    mut to_app: impl AsyncWrite + Unpin,
    cipher: &StatelessTransportState,
) -> Result<()> {
    let mut plain = buffer();
    let mut wire = buffer();
    for nonce in PROOF_NONCE + 1.. {
        let message = read(&mut from_peer, &mut wire).await?;
        let len = cipher
            .read_message(nonce, message, &mut plain)
            .map_err(broken)?;
        to_app.write_all(&plain[..len]).await.map_err(broken)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::runtime::runtime;

    #[test]
    fn only_the_key_that_was_called_can_answer() {
        let alice = Identity::generate();
        let bob = Identity::generate();
        let mallory = Identity::generate();
        let clock = Clock::default();
        let calling_bob = Side::Caller { callee: bob.npub() };
        let call = async |answerer: &Identity| {
            let (near, far) = tokio::io::duplex(4096);
            tokio::join!(
                secure(Box::new(near), &alice, &clock, calling_bob),
                secure(Box::new(far), answerer, &clock, Side::Callee)
            )
        };
        runtime().block_on(async {
            let (Ok((_, mut near)), Ok((caller, mut far))) = call(&bob).await else {
                panic!("the handshake failed")
            };
            near.write_u32(7).await.unwrap();
            assert_eq!(caller, alice.npub());
            assert_eq!(far.read_u32().await.unwrap(), 7);

            let (at_alice, _) = call(&mallory).await;
            assert_eq!(at_alice.unwrap_err().code(), Code::AuthFailed);
        });
    }
}
