import manifest from "../../package.json" with { type: "json" };

/** This release's version, from package.json. */
export const VERSION: string = manifest.version;
