import { commonNeeds, type Needs } from "../../core/feature.js";

export const needs = [
  ...commonNeeds,
  "ownerId",
  "authorization",
  "quotas",
  "folders",
  "blobStore",
  "storedWires",
] as const;

export type Given = Needs<typeof needs>;
