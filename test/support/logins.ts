import { generateKeyPairSync, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:https";
import { exportJWK, SignJWT } from "jose";
import Provider from "oidc-provider";
import { onTestFinished } from "vitest";
import { generateSigningKey, privateKeyPem } from "../../src/base/crypto/keys.js";
import { AccountAPI, LoginAPI, login } from "../../src/client/index.js";
import { transportFor } from "../../src/client/transport.js";
import { serviceClient } from "../../src/rpc/service-client.js";
import { certificate, webServer } from "./http.js";
import { clientFor } from "./nodes.js";

export const password = "correct horse";
const newKey = () => privateKeyPem(generateSigningKey());

/** The login methods, as one who has no session calls them. */
export function strangerTo(volt) {
  const transport = transportFor({ volt, credential: { key: newKey() } });
  onTestFinished(transport.close);
  return serviceClient(LoginAPI, transport.open);
}

export const loggedIn = async (volt, fields) => clientFor(await login({ volt, login: fields }));

/** A client that sends this token, and does not refresh it. */
export const withToken = (volt, { token, lease }) =>
  clientFor({
    volt,
    credential: { key: newKey(), token, session_id: lease.sessionId, identity_did: lease.identityDid },
  });

export async function newRole(owner, fields) {
  const api = owner.service(AccountAPI);
  const { role } = await api.saveRole({ role: { name: "worker", ...fields } });
  const secretId = async (more) => (await api.createSecretId({ role: role.roleId, ...more })).secretId;
  return { ...role, identityId: role.identityDid, secretId };
}

export const bySecretId = (role, value) => ({
  proof: { case: "role", value: { role: role.roleId, proof: { case: "secretId", value } } },
});
export const byPassword = (username, given = password, otp = "") => ({
  proof: { case: "password", value: { username, password: given, otp } },
});

/** An API server's issuer, as Kubernetes documents it: over TLS, and only for callers with a token. */
export async function newCluster(context) {
  const [tls, keys, bearerToken] = [await certificate(context), [], randomUUID()];
  const server = createServer(tls, ({ url, headers }, response) => {
    cluster.requests++;
    if (headers.authorization !== `Bearer ${bearerToken}`) return response.writeHead(403).end();
    const discovery = {
      ...{ issuer: cluster.url, jwks_uri: `${cluster.url}/openid/v1/jwks`, response_types_supported: ["id_token"] },
      ...{ subject_types_supported: ["public"], id_token_signing_alg_values_supported: ["RS256", "ES256"] },
    };
    response.end(JSON.stringify(url === "/openid/v1/jwks" ? { keys: keys.map(({ jwk }) => jwk) } : discovery));
  });
  onTestFinished(() => server.close().closeAllConnections());
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cluster = {
    ...{ url: `https://127.0.0.1:${server.address().port}`, caPem: tls.cert, bearerToken, keys, requests: 0 },
    async addKey(alg) {
      const { publicKey, privateKey } =
        alg === "RS256"
          ? generateKeyPairSync("rsa", { modulusLength: 2048 })
          : generateKeyPairSync("ec", { namedCurve: "P-256" });
      keys.push({ privateKey, jwk: { ...(await exportJWK(publicKey)), use: "sig", alg, kid: randomUUID() } });
      return keys.at(-1);
    },
    tokenFor(namespace, name, claims = {}, { privateKey, jwk } = keys.at(-1)) {
      const iat = Math.floor(Date.now() / 1000);
      const about = {
        namespace,
        serviceaccount: { name, uid: randomUUID() },
        pod: { name: `${name}-0`, uid: randomUUID() },
      };
      const usual = {
        iss: cluster.url,
        aud: ["voltmesh"],
        sub: `system:serviceaccount:${namespace}:${name}`,
        iat,
        nbf: iat,
        exp: iat + 3600,
      };
      return new SignJWT({ ...usual, jti: randomUUID(), "kubernetes.io": about, ...claims })
        .setProtectedHeader({ alg: jwk.alg, kid: jwk.kid })
        .sign(privateKey);
    },
  };
  await cluster.addKey("RS256");
  return cluster;
}

/**
 * A real OpenID provider that demands PKCE. Whoever `signedIn` names is at its keyboard, and consents.
 * `client` and `settings` are oidc-provider's, and `middleware` runs around each of its endpoints.
 */
export async function newProvider(redirectUris, people, { client, settings, middleware } = {}) {
  const [server, clientSecret] = [await webServer(), randomUUID()];
  const signingKey = await exportJWK(generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey);
  const provider = new Provider(server.url, {
    clients: [
      {
        client_id: "node",
        client_secret: clientSecret,
        redirect_uris: redirectUris,
        application_type: "native",
        ...client,
      },
    ],
    claims: { email: ["email", "email_verified"], profile: ["groups"] },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...people[sub] }) }),
    ...{ jwks: { keys: [signingKey] }, cookies: { keys: [randomUUID()] }, pkce: { required: () => true } },
    features: { devInteractions: { enabled: false } },
    ttl: { Interaction: 600, Session: 600, Grant: 600, AccessToken: 600, IdToken: 600 },
    ...settings,
  });
  if (middleware) provider.use(middleware);
  const [serve, state] = [provider.callback(), { url: server.url, clientSecret, signedIn: Object.keys(people)[0] }];
  server.on("request", async (request, response) => {
    if (!request.url.startsWith("/interaction/")) return serve(request, response);
    const accountId = state.signedIn;
    if (!accountId) return provider.interactionFinished(request, response, { error: "access_denied" });
    const grant = new provider.Grant({ accountId, clientId: "node" });
    grant.addOIDCScope("openid email profile");
    await provider.interactionFinished(request, response, {
      login: { accountId },
      consent: { grantId: await grant.save() },
    });
  });
  return Object.assign(state, {
    /** Follows redirects as a new browser would, and gives the address that the provider sends it back to. */
    async visit(start) {
      const cookies = new Map();
      let url = start;
      while (url.startsWith(`${server.url}/`)) {
        const { headers, status } = await fetch(url, {
          redirect: "manual",
          headers: { cookie: [...cookies.values()].join("; ") },
        });
        if (!headers.has("location")) throw new Error(`the provider answered ${status}`);
        for (const [cookie] of headers.getSetCookie().map((each) => each.split(";")))
          cookies.set(cookie.split("=")[0], cookie);
        url = new URL(headers.get("location"), url).href;
      }
      return url;
    },
    saveOn: (owner, rules, more) =>
      owner.service(AccountAPI).saveIssuer({
        issuer: {
          name: "work",
          url: server.url,
          kind: { case: "oidc", value: { clientId: "node", clientSecret, rules, ...more } },
        },
      }),
  });
}
