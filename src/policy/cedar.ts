import { createRequire } from "node:module";
import type * as CedarModule from "@cedar-policy/cedar-wasm/nodejs";
import { invalid, VoltError } from "../errors.js";
import { lineOfMistake } from "../json/syntax.js";

type Cedar = typeof CedarModule;

export type CedarRequest = Pick<
  CedarModule.StatefulAuthorizationCall,
  "principal" | "action" | "resource" | "context" | "entities"
>;

export interface CedarVerdict {
  readonly effect: "permit" | "forbid";
  /** The statement's @id, or where it is. */
  readonly name: string;
}

/** What policies may refer to. docs/policy.md explains each part. */
const schema = `
  entity Identity in [Identity] { name: String };
  entity Resource in [Resource] { name: String, kinds: Set<String>, owner: Identity };
  type Context = {
    now: datetime, weekday: Long, hour: Long, minute: Long, ip?: ipaddr, relayed: Bool,
    credentials: Set<{ issuer: String, type: String }>,
    claims: Set<{ issuer: String, name: String, value: String }>,
    action: String, document?: String, privilege?: String,
  };
  action read, write, create, delete, sign, "api-call", other
    appliesTo { principal: Identity, resource: Resource, context: Context };
  action subscribe, "database-read", encrypt, decrypt in [read] appliesTo { principal: Identity, resource: Resource, context: Context };
  action publish, "database-write", "key-sign" in [write] appliesTo { principal: Identity, resource: Resource, context: Context };
`;

/** Custom policies, checked and ready to answer. Each has an engine of its own, since a crash ruins one. */
export class CedarPolicies {
  private constructor(private readonly cedar: Cedar) {}

  /** Refuses a policy with its line. Each label is put before the names of its source's statements. */
  static compile(sources: readonly { label: string; text: string }[]): CedarPolicies {
    const cedar = loadEngine();
    try {
      const statements = sources.flatMap(({ label, text }) =>
        statementsOf(cedar, text).map(([name, statement]) => [label + name, statement] as const),
      );
      // The index keeps apart two statements with one name.
      const staticPolicies = Object.fromEntries(
        statements.map(([name, statement], index) => [`${index} ${name}`, statement]),
      );
      requireSuccess(cedar.preparsePolicySet("custom", { staticPolicies }), "");
      return new CedarPolicies(cedar);
    } catch (error) {
      throw error instanceof VoltError ? error : invalid("custom_policy", "is nested too deeply for the policy engine");
    }
  }

  /** Undefined if no statement applies. One that cannot be evaluated forbids, where Cedar would skip it. */
  decide(request: CedarRequest): CedarVerdict | undefined {
    const answer = this.cedar.statefulIsAuthorized({ ...request, preparsedPolicySetId: "custom" });
    if (answer.type === "failure") throw new Error(answer.errors[0]?.message);
    const { decision, diagnostics } = answer.response;
    const nameOf = (id: string): string => id.slice(id.indexOf(" ") + 1);
    const [failed] = diagnostics.errors;
    if (failed) return { effect: "forbid", name: `${nameOf(failed.policyId)}, which failed: ${failed.error.message}` };
    const [id] = diagnostics.reason.toSorted();
    return id === undefined ? undefined : { effect: decision === "allow" ? "permit" : "forbid", name: nameOf(id) };
  }
}

function loadEngine(): Cedar {
  const require = createRequire(import.meta.url);
  const path = require.resolve("@cedar-policy/cedar-wasm/nodejs");
  const engine = require(path) as Cedar;
  delete require.cache[path];
  return engine;
}

/** Each statement with its name, from Cedar's text or its JSON. */
function statementsOf(cedar: Cedar, source: string): [name: string, statement: string][] {
  const text = source.replace(/^\ufeff/, "");
  if (/^\s*[{[]/.test(text)) {
    return jsonPoliciesIn(text).map(([name, json]) => {
      const statement = requireSuccess(cedar.policyToText(json as CedarModule.Policy), "", name).text;
      validate(cedar, statement, name);
      return [name, statement];
    });
  }
  const { policies, policy_templates } = requireSuccess(cedar.policySetTextToParts(text), text);
  if (policy_templates.length > 0) throw invalid("custom_policy", "must not have templates");
  validate(cedar, text, undefined);
  return policies.map((statement) => [
    /^\s*@id\("([^"]*)"\)/.exec(statement)?.[1] ?? lineAt(text, text.indexOf(statement)),
    statement,
  ]);
}

/** One policy, a list of them, or a policy set. */
function jsonPoliciesIn(text: string): [name: string, policy: unknown][] {
  let json: { staticPolicies?: object; templates?: object; effect?: unknown };
  try {
    json = JSON.parse(text);
  } catch {
    throw invalid("custom_policy", `is not valid JSON, at line ${lineOfMistake(text)}`);
  }
  if (Object.keys(json.templates ?? {}).length > 0) throw invalid("custom_policy", "must not have templates");
  const policies = Array.isArray(json) ? json : json.effect ? [json] : json.staticPolicies;
  if (!policies || typeof policies !== "object")
    throw invalid("custom_policy", "must be Cedar: its text, or JSON with an effect or with staticPolicies");
  return Object.entries(policies).map(([name, policy]) => [
    Array.isArray(policies) ? `policy ${Number(name) + 1}` : name,
    policy,
  ]);
}

/** Catches a misspelt attribute now, and not as a failure of every later call. */
function validate(cedar: Cedar, text: string, where: string | undefined): void {
  const { validationErrors } = requireSuccess(
    cedar.validate({ schema, policies: { staticPolicies: text } }),
    text,
    where,
  );
  if (validationErrors.length > 0) throw refusal(validationErrors[0]?.error, text, where);
}

function requireSuccess<T extends { type: string; errors?: CedarModule.DetailedError[] }>(
  answer: T,
  text: string,
  where?: string,
): Extract<T, { type: "success" }> {
  if (answer.type !== "success") throw refusal(answer.errors?.[0], text, where);
  return answer as Extract<T, { type: "success" }>;
}

function refusal(error: CedarModule.DetailedError | undefined, text: string, where: string | undefined): VoltError {
  const [location] = error?.sourceLocations ?? [];
  // Cedar counts bytes.
  const before = Buffer.from(text).toString("utf8", 0, location?.start ?? 0);
  const words = [
    error?.message.replace(/^(failed to parse policies from string: |for policy `\w+`, )/, ""),
    location?.label,
    error?.help,
  ];
  return invalid(
    "custom_policy",
    `has an error at ${where ?? lineAt(before, before.length)}: ${words.filter(Boolean).join("; ").slice(0, 400)}`,
  );
}

function lineAt(text: string, index: number): string {
  return `line ${text.slice(0, index).split("\n").length}`;
}
