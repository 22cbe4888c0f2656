//! Which tokens pass, with a key that is given in the config.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::{KeyPair, PublicKeyData};
use serde_json::{Value, json};

use crate::quota;
use crate::support::{Gateway, Setup, eventually, status_with};

/// An identity provider's key.
pub struct Signer {
    pub id: Option<&'static str>,
    algorithm: Algorithm,
    pair: KeyPair,
}

impl Signer {
    pub fn new(id: &'static str, algorithm: Algorithm) -> Self {
        let kind = match algorithm {
            Algorithm::ES256 => &rcgen::PKCS_ECDSA_P256_SHA256,
            Algorithm::ES384 => &rcgen::PKCS_ECDSA_P384_SHA384,
            Algorithm::EdDSA => &rcgen::PKCS_ED25519,
            _ => &rcgen::PKCS_RSA_SHA256,
        };
        Self { id: Some(id), algorithm, pair: KeyPair::generate_for(kind).unwrap() }
    }

    fn private(&self) -> EncodingKey {
        let pem = self.pair.serialize_pem().into_bytes();
        let key = EncodingKey::from_rsa_pem(&pem).or_else(|_| EncodingKey::from_ec_pem(&pem));
        key.or_else(|_| EncodingKey::from_ed_pem(&pem)).unwrap()
    }

    pub fn jwk(&self) -> Value {
        let mut jwk = match self.algorithm {
            Algorithm::EdDSA => {
                json!({"kty": "OKP", "crv": "Ed25519", "x": URL_SAFE_NO_PAD.encode(self.pair.der_bytes())})
            }
            _ => json!(Jwk::from_encoding_key(&self.private(), self.algorithm).unwrap()),
        };
        jwk["kid"] = json!(self.id);
        jwk
    }

    pub fn sign(&self, claims: &Value) -> String {
        let mut header = Header::new(self.algorithm);
        header.kid = self.id.map(Into::into);
        jsonwebtoken::encode(&header, claims, &self.private()).unwrap()
    }

    pub fn token(&self) -> String {
        self.sign(&claims())
    }
}

pub fn claims() -> Value {
    json!({"sub": "ann", "aud": "api", "exp": 4_102_444_800_u64})
}

pub fn hs256(id: &str, secret: &[u8]) -> String {
    let mut header = Header::new(Algorithm::HS256);
    header.kid = Some(id.into());
    jsonwebtoken::encode(&header, &claims(), &EncodingKey::from_secret(secret).unwrap()).unwrap()
}

pub fn unsigned() -> String {
    let parts = [json!({"alg": "none"}), claims()].map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    parts.join(".") + "."
}

fn with_public_key(signer: &Signer) -> Gateway {
    let setup = Setup::new(&quota(100)).without("auth.jwt.secret").with("auth.jwt.public_key_file = 'jwt.pem'");
    setup.file("jwt.pem", signer.pair.public_key_pem()).start()
}

#[test]
fn a_token_with_no_signature_the_wrong_kind_of_one_or_no_exp_is_refused() {
    let signer = Signer::new("a", Algorithm::RS256);
    let gateway = with_public_key(&signer);
    assert_eq!(status_with(&gateway, &signer.token()), 200);
    let by_public_key = [signer.pair.public_key_pem().as_bytes(), signer.pair.der_bytes()].map(|key| hs256("a", key));
    for token in [unsigned(), signer.sign(&json!({"sub": "ann"}))].iter().chain(&by_public_key) {
        assert_eq!(status_with(&gateway, token), 401, "{token}");
    }
}

#[test]
fn a_new_public_key_file_is_noticed_and_the_old_keys_tokens_stop() {
    let [old, new] = [Algorithm::ES256, Algorithm::EdDSA].map(|algorithm| Signer::new("a", algorithm));
    let (gateway, token) = (with_public_key(&old), old.token());
    assert_eq!(status_with(&gateway, &token), 200);
    gateway.save("jwt.pem", new.pair.public_key_pem());
    eventually("the new key holds", || status_with(&gateway, &new.token()) == 200);
    assert_eq!(status_with(&gateway, &token), 401);
}
