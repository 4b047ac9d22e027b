# Checks and reviews each change of conf/. Add it to .gitlab-ci.yml. See docs/ci.md.
# Set the project's variables HOURGATE_GIT and HOURGATE_COMMIT: hourgate's git URL, and the commit that production runs.
variables:
  # A file from `hourgate traffic --save`, to judge the limits by real requests. Empty for none.
  TRAFFIC: ""

.hourgate:
  image: rust:1.95
  cache:
    key: hourgate-$HOURGATE_COMMIT
    paths: [.tools]
    when: always
  before_script:
    - export PATH="$PWD/.tools/bin:$PATH"
    - command -v hourgate || cargo install --locked --root .tools --git "$HOURGATE_GIT" --rev "$HOURGATE_COMMIT" hourgate

gateway-check:
  extends: .hourgate
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
    # GitLab shows what is new against the report of the target branch.
    - if: $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  script: |
    hourgate check --no-secrets --deny-warnings --format gitlab ${TRAFFIC:+--from "$TRAFFIC"} >code-quality.json
  artifacts:
    when: always
    reports:
      codequality: code-quality.json

gateway-compare:
  extends: .hourgate
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
  script: |
    git fetch --quiet origin "$CI_MERGE_REQUEST_DIFF_BASE_SHA"
    before=$(mktemp -d) && git worktree add --detach "$before" "$CI_MERGE_REQUEST_DIFF_BASE_SHA"
    # The first merge request has no old tree.
    mkdir -p "$before/conf/apis" && echo '#' > "$before/conf/config.toml"
    hourgate diff "$before/conf" conf --no-secrets --format markdown --fail-on broken \
      ${TRAFFIC:+--from "$TRAFFIC"} >review.md
  artifacts:
    when: always
    expose_as: Effect on the gateway
    paths: [review.md]
