import { createRequire } from "node:module";
import type * as CedarModule from "@cedar-policy/cedar-wasm/nodejs";
import { invalid, VoltError } from "../../../base/errors.js";
import { firstSyntaxError } from "../../../base/json/syntax.js";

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

export interface EntityName {
  readonly type: string;
  readonly id: string;
}

/** What policies may refer to. docs/access.md explains each part. */
const schema = `
  entity Identity in [Identity] { name: String };
  entity Resource in [Resource] { name: String, kinds: Set<String>, owner: Identity };
  type Context = {
    now: datetime, weekday: Long, hour: Long, minute: Long, ip?: ipaddr, relayed: Bool,
    credentials: Set<{ issuer: String, type: String }>,
    claims: Set<{ issuer: String, name: String, value: String }>,
    action: String, document?: String, privilege?: String, method?: String, program?: String,
  };
  action read, write, create, delete, sign, "api-call", "command-invoke", other
    appliesTo { principal: Identity, resource: Resource, context: Context };
  action subscribe, "database-read", encrypt, decrypt, "service-call" in [read]
    appliesTo { principal: Identity, resource: Resource, context: Context };
  action publish, "database-write", "key-sign" in [write] appliesTo { principal: Identity, resource: Resource, context: Context };
`;

/** Custom policies, checked and ready to answer. Each has an engine of its own, since a crash corrupts its engine. */
export class CedarPolicies {
  /** The entities that the statements name, each once. */
  readonly named: readonly EntityName[];
  /** The statements that forbid, and that look at `context.document`. */
  readonly #documentForbids: Record<string, string> = {};

  private constructor(
    private readonly cedar: Cedar,
    private readonly statements: Record<string, string>,
  ) {
    const named = new Map<string, EntityName>();
    for (const [id, statement] of Object.entries(statements)) {
      const { json } = requireSuccess(cedar.policyToJson(statement), statement);
      for (const entity of entitiesIn(json)) named.set(`${entity.type} ${entity.id}`, entity);
      if (json.effect === "forbid" && JSON.stringify(json.conditions).includes('"document"'))
        this.#documentForbids[id] = statement;
    }
    this.named = [...named.values()];
  }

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
      return new CedarPolicies(cedar, staticPolicies);
    } catch (error) {
      throw error instanceof VoltError ? error : invalid("custom_policy", "is nested too deeply for the policy engine");
    }
  }

  /** Undefined if no statement applies. One that cannot be evaluated forbids, where Cedar would skip it. */
  decide(request: CedarRequest): CedarVerdict | undefined {
    const answer = this.cedar.statefulIsAuthorized({ ...request, preparsedPolicySetId: "custom" });
    if (answer.type === "failure") throw new Error(answer.errors[0]?.message);
    const { decision, diagnostics } = answer.response;
    const [failed] = diagnostics.errors;
    if (failed) return { effect: "forbid", name: `${nameOf(failed.policyId)}, which failed: ${failed.error.message}` };
    const [id] = diagnostics.reason.toSorted();
    return id === undefined ? undefined : { effect: decision === "allow" ? "permit" : "forbid", name: nameOf(id) };
  }

  /** A statement that would forbid the request for some document. Cedar works out all that does not depend on which. */
  forbidOfAnyDocument(request: CedarRequest): CedarVerdict | undefined {
    if (Object.keys(this.#documentForbids).length === 0) return undefined;
    const context = { ...request.context, document: { __extn: { fn: "unknown", arg: "document" } } };
    const policies = { staticPolicies: this.#documentForbids };
    const answer = this.cedar.isAuthorizedPartial({ ...request, context, policies });
    if (answer.type === "failure") throw new Error(answer.errors[0]?.message);
    const { satisfied, errored, nontrivialResiduals } = answer.response;
    const [id] = [...satisfied, ...errored, ...nontrivialResiduals].toSorted();
    return id === undefined ? undefined : { effect: "forbid", name: `${nameOf(id)}, for some of the documents` };
  }

  /** Refuses a statement that could never apply. It is for new policies: one that is stored must go on loading. */
  requireUseful(): void {
    const answer = this.cedar.validate({ schema, policies: { staticPolicies: this.statements } });
    const impossible = requireSuccess(answer, "").validationWarnings.find(({ error }) =>
      /impossible/.test(error.message),
    );
    if (impossible)
      throw invalid(
        "custom_policy",
        `has a statement that can never apply, at ${nameOf(impossible.policyId)}; is a name misspelt?`,
      );
  }
}

function nameOf(id: string): string {
  return id.slice(id.indexOf(" ") + 1);
}

/** In Cedar's JSON an entity is `{ type, id }`, in a scope and in a condition alike. */
function* entitiesIn(json: unknown): Iterable<EntityName> {
  if (typeof json !== "object" || json === null) return;
  const { type, id } = json as Partial<Record<string, unknown>>;
  if (typeof type === "string" && typeof id === "string") yield { type, id };
  else for (const inner of Object.values(json)) yield* entitiesIn(inner);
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
    const { line, column, cause } = firstSyntaxError(text);
    throw invalid("custom_policy", `is not valid JSON, at line ${line}, column ${column}: ${cause}`);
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
