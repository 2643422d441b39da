import "reflect-metadata";
import { type KeyObject, randomBytes, webcrypto, X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import * as x509 from "@peculiar/x509";
import { generateTlsKey, privateKeyPem, publicKeyDer, publicKeyPem } from "./keys.js";

const ed25519 = { name: "Ed25519" };
/** Every certificate's notBefore, so that a node or a client whose clock is behind still connects. */
const epoch = new Date(0);
/** RFC 5280's date for "no end". */
const noExpiry = new Date("9999-12-31T23:59:59Z");

/** A client certificate that the node's own authority signed. */
export interface PeerCertificate {
  readonly sessionId: string;
  readonly publicKeyPem: string;
  readonly expiresMs: number;
}

export interface ServerCertificate {
  readonly certPem: string;
  readonly keyPem: string;
}

export interface ClientCertificateRequest {
  readonly sessionId: string;
  readonly publicKey: KeyObject;
  readonly host: string;
  readonly expiresMs: number;
  /** Also good for a server at `host`. */
  readonly mayServe?: boolean;
}

/** A node's certificate authority, whose key is the node's own. */
export class Authority {
  private constructor(
    readonly certPem: string,
    private readonly nodeId: string,
    private readonly signingKey: webcrypto.CryptoKey,
    private readonly keyIdentifier: x509.Extension,
  ) {}

  /** Takes the authority's stored certificate, or makes one. */
  static async open(nodeId: string, key: KeyObject, storedPem: string | undefined): Promise<Authority> {
    const pkcs8 = key.export({ type: "pkcs8", format: "der" });
    const signingKey = await webcrypto.subtle.importKey("pkcs8", pkcs8, ed25519, false, ["sign"]);
    const spki = new x509.PublicKey(new Uint8Array(publicKeyDer(key)));
    const keyIdentifier = await x509.AuthorityKeyIdentifierExtension.create(spki);
    const unsigned = new Authority("", nodeId, signingKey, keyIdentifier);
    const certPem =
      storedPem ??
      (await unsigned.#issue(nodeId, key, noExpiry, [
        new x509.BasicConstraintsExtension(true, 0, true),
        new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
      ]));
    return new Authority(certPem, nodeId, signingKey, keyIdentifier);
  }

  /** A certificate for the gRPC port, on a fresh key. It names the node's DID, so clients know it at any address. */
  async issueServer(hosts: readonly string[]): Promise<ServerCertificate> {
    const privateKey = generateTlsKey();
    const names: x509.JsonGeneralName[] = [...hosts.map(generalName), { type: "url", value: this.nodeId }];
    const extensions = leafExtensions([x509.ExtendedKeyUsage.serverAuth], names);
    return {
      certPem: await this.#issue("voltmesh node", privateKey, noExpiry, extensions),
      keyPem: privateKeyPem(privateKey),
    };
  }

  /** Unless `mayServe`, good for client authentication only, so that no `host` lets its holder pose as the node. */
  issueClient({ sessionId, publicKey, host, expiresMs, mayServe }: ClientCertificateRequest): Promise<string> {
    const { clientAuth, serverAuth } = x509.ExtendedKeyUsage;
    const extensions = leafExtensions(
      mayServe ? [clientAuth, serverAuth] : [clientAuth],
      host ? [generalName(host)] : [],
    );
    return this.#issue(sessionId, publicKey, new Date(expiresMs), extensions);
  }

  /** A client certificate that this authority issued, or the reason why the text is not one. */
  read(pem: string): PeerCertificate | string {
    try {
      const certificate = new X509Certificate(pem);
      return certificate.verify(new X509Certificate(this.certPem).publicKey)
        ? peerCertificateOf(certificate)
        : "another authority issued it";
    } catch {
      return "it is not a certificate in PEM";
    }
  }

  async #issue(commonName: string, key: KeyObject, notAfter: Date, extensions: x509.Extension[]): Promise<string> {
    const publicKey = new x509.PublicKey(new Uint8Array(publicKeyDer(key)));
    const certificate = await x509.X509CertificateGenerator.create({
      // The leading byte keeps the number positive, and its length fixed.
      serialNumber: `01${randomBytes(16).toString("hex")}`,
      subject: [{ CN: [commonName] }],
      issuer: [{ CN: [this.nodeId] }],
      notBefore: epoch,
      notAfter,
      publicKey,
      signingKey: this.signingKey,
      signingAlgorithm: ed25519,
      extensions: [...extensions, this.keyIdentifier, await x509.SubjectKeyIdentifierExtension.create(publicKey)],
    });
    return `${certificate.toString("pem")}\n`;
  }
}

/** What a client certificate from `issueClient` says. */
export function peerCertificateOf({ subject, publicKey, validTo }: X509Certificate): PeerCertificate {
  return {
    sessionId: subject.replace(/^CN=/, ""),
    publicKeyPem: publicKeyPem(publicKey),
    expiresMs: Date.parse(validTo),
  };
}

/** Whether the text is an IP address or a DNS name with no wildcard. */
export function isHostName(text: string): boolean {
  if (isIP(text)) return !text.includes("%");
  return text.length <= 253 && text.split(".").every((label) => /^[a-z0-9_][a-z0-9_-]{0,62}$/i.test(label));
}

function generalName(host: string): x509.JsonGeneralName {
  return { type: isIP(host) ? "ip" : "dns", value: host };
}

function leafExtensions(usages: x509.ExtendedKeyUsage[], names: x509.JsonGeneralName[]): x509.Extension[] {
  return [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
    new x509.ExtendedKeyUsageExtension(usages),
    ...(names.length > 0 ? [new x509.SubjectAlternativeNameExtension(names)] : []),
  ];
}
