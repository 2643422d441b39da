import { Option } from "commander";
import { Code, invalid, VoltError } from "../../../base/errors.js";
import { AccountAPI, IssuerSchema } from "../../../gen/voltmesh/v1/login_api_pb.js";
import { each } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { emitList } from "../output.js";
import { didOf } from "../people.js";
import { addRemoval } from "./removal.js";

interface OidcFlags {
  readonly clientId: string;
  readonly clientSecretFile?: string;
  readonly clientAuth?: string;
  readonly allow: string[];
  readonly scope?: string[];
  readonly ca?: string;
}

async function textIn(path: string | undefined): Promise<string | undefined> {
  return path === undefined
    ? undefined
    : (await (await import("../../../client/json-file.js")).readTextFile(path)).trim();
}

export function addIssuerCommands(program: CliCommand): void {
  const issuer = program.command("issuer").description("trust logins from an OpenID provider or a Kubernetes cluster");
  const saving = (name: string, what: string): CliCommand =>
    issuer
      .command(name)
      .description(`add ${what}, or replace all its settings`)
      .argument("<name>")
      .argument("<url>", "its issuer, as in the iss claim")
      .option("--ca <file>", "the authority of its certificate, in PEM (default: the system's)");

  saving("oidc", "an OpenID provider")
    .requiredOption("--client-id <id>", "the node's client there")
    .option("--client-secret-file <file>", "that client's secret, unless it is a public client")
    .addOption(
      new Option(
        "--client-auth <method>",
        "how that client is registered to prove its secret (default: post, then basic)",
      ).choices(["client_secret_basic", "client_secret_post", "client_secret_jwt"]),
    )
    .requiredOption(
      "--allow <claim=pattern[=group]>",
      "let in whoever has that claim, and put them in that group; repeatable",
      each,
    )
    .option("--scope <scope>", "ask for this; repeatable (default: email and profile)", each)
    .clientAction(async ({ client }, name: string, url: string, flags: OidcFlags) => {
      const rules = [];
      for (const text of flags.allow) {
        const [, claim, pattern, group] = /^([^=]+)=(.+?)(?:=([^=]*))?$/.exec(text) ?? [];
        if (!claim) throw invalid("--allow", "must be like email=*@example.com, or groups=ops=GROUP");
        rules.push({ claim, pattern, group: group && (await didOf(client, group)) });
      }
      const value = {
        clientId: flags.clientId,
        clientSecret: await textIn(flags.clientSecretFile),
        clientAuthMethod: flags.clientAuth,
        scopes: flags.scope,
        rules,
      };
      const api = client.service(AccountAPI);
      await api.saveIssuer({ issuer: { name, url, caPem: await textIn(flags.ca), kind: { case: "oidc", value } } });
      if (!flags.clientAuth) return;
      // An older node silently drops the field.
      const { issuers } = await api.listLogins({});
      if (!issuers.some(({ kind }) => kind.case === "oidc" && kind.value.clientAuthMethod))
        throw new VoltError(Code.Unimplemented, "the issuer is saved, but without --client-auth; upgrade the node");
    });

  saving("kubernetes", "a cluster")
    .option("--jwks-url <url>", "where its keys are, such as https://api:6443/openid/v1/jwks (default: ask the issuer)")
    .option("--token-file <file>", "a token with which the node may fetch them")
    .clientAction(
      async ({ client }, name: string, url: string, flags: Partial<Record<"ca" | "jwksUrl" | "tokenFile", string>>) => {
        const value = { jwksUrl: flags.jwksUrl, bearerToken: await textIn(flags.tokenFile) };
        await client
          .service(AccountAPI)
          .saveIssuer({ issuer: { name, url, caPem: await textIn(flags.ca), kind: { case: "cluster", value } } });
      },
    );

  issuer
    .command("ls")
    .description("list the issuers")
    .clientAction(async ({ client, json }) => {
      const { issuers } = await client.service(AccountAPI).listLogins({});
      await emitList(IssuerSchema, issuers, json, ({ name, url, kind }) => [
        name,
        kind.case === "oidc" ? "oidc" : "kubernetes",
        url,
        kind.case === "oidc" ? kind.value.rules.map(({ claim, pattern }) => `${claim}=${pattern}`).join(" ") : "",
      ]);
    });

  addRemoval(issuer, "issuer");
}
