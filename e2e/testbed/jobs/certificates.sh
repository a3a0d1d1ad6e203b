# shellcheck shell=bash
# A throw-away certificate authority, and a key that signs OAuth tokens.
: "${state?}" "${address?}"

install_openssl() { has openssl || packages openssl; }

new_certificate() { # NAME OPENSSL-ARGUMENT...
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 -subj "/CN=$1" \
    -keyout "$state/tls/$1.key" -out "$state/tls/$1.crt" "${@:2}" 2>/dev/null
}

make_certificates() {
  local tls=$state/tls modulus
  local signed=(-CA "$tls/ca.crt" -CAkey "$tls/ca.key" -addext 'basicConstraints=critical,CA:FALSE')
  mkdir -m 700 "$tls"
  new_certificate ca
  new_certificate other-ca
  new_certificate server "${signed[@]}" -addext "subjectAltName=DNS:localhost,IP:$address"
  new_certificate client "${signed[@]}"
  cat "$tls/server.key" "$tls/server.crt" >"$tls/server.pem"

  openssl genrsa -out "$tls/oauth.key" 2048 2>/dev/null
  modulus=$(openssl rsa -in "$tls/oauth.key" -noout -modulus | cut -d= -f2 | basenc -d --base16 | basenc -w0 --base64url | tr -d =)
  printf '{"keys": [{"kty": "RSA", "use": "sig", "alg": "RS256", "kid": "testbed", "e": "AQAB", "n": "%s"}]}\n' \
    "$modulus" >"$tls/jwks.json"
  publish TESTBED_TLS "$tls"
}
