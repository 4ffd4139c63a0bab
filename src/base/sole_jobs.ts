/** Work that only one of several hubs may do at a time. A hub loses its jobs when it dies, freezes or is cut off. */
export interface SoleJobs {
  /** Takes those of the jobs that no hub has. */
  takeFree(jobs: readonly string[]): void;
  /** True if this hub has the job, as far as it knows. It asks nobody. */
  has(job: string): boolean;
  /** Lets another hub take the job. It never fails. */
  release(job: string): void;
}
