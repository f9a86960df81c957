PYTHON ?= $(firstword $(foreach python,python3 python3.13 python3.12 python3.11,$(shell \
  $(python) -c 'import sys; assert sys.version_info >= (3, 11)' 2>/dev/null && echo $(python))) python3)
BIN := .venv/bin
DATA ?= data
PORT ?= 11112
WEB_PORT ?= 8443
APPLIANCE := $(BIN)/appliance --data "$(DATA)"
TEST_TOOLS := chromium chromium-driver dcmtk dicom3tools e2fsprogs fonts-noto-cjk iproute2 iputils-ping libarchive-tools \
  libgdcm-tools openssl orthanc orthanc-dicomweb prometheus rsyslog rsyslog-openssl strace uidmap

.PHONY: help run lint check test ci ci-packages test-s3 bench endurance fuzz docs lock

help: ## List the targets
	@grep -hE '^[a-z-]+:.*## ' $(MAKEFILE_LIST) | awk -F':.*## ' '{printf "make %-14s %s\n", $$1, $$2}'

run: .venv/runtime ## Set up, then serve on 127.0.0.1:11112 and https://127.0.0.1:8443 with the images in ./data
	@$(APPLIANCE) station add '*' 127.0.0.0/8 >/dev/null
	@$(APPLIANCE) station add MOVESCU 127.0.0.1 11113 >/dev/null
	@printf '%s\n' 'Try these in another terminal; all but the first two need DCMTK:' \
	  '  $(APPLIANCE) demo' \
	  '  $(APPLIANCE) status' \
	  '  echoscu -v -aec arm 127.0.0.1 $(PORT)' \
	  '  storescu -aec arm +sd +r 127.0.0.1 $(PORT) FOLDER' \
	  '  findscu -aec arm -S -k QueryRetrieveLevel=STUDY -k PatientName -k PatientID 127.0.0.1 $(PORT)' \
	  '  getscu -aec arm -P -k QueryRetrieveLevel=PATIENT -k PatientID=DEMO-1 -od /tmp 127.0.0.1 $(PORT)' \
	  '  movescu -aec arm -P -k QueryRetrieveLevel=PATIENT -k PatientID=DEMO-1 -od /tmp +P 11113 127.0.0.1 $(PORT)' ''
	@echo 'The pages are at https://127.0.0.1:$(WEB_PORT); a browser warns of the self-signed certificate.'
	@$(APPLIANCE) web first-account
	@printf '%s\n' 'For DICOMweb and /metrics: $(APPLIANCE) token add NAME' ''
	@exec $(APPLIANCE) serve --bind 127.0.0.1 --port $(PORT) --web-port $(WEB_PORT)

lint: .venv/dev ## Run the linters and the type checker
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: lint ## The same, and the tests that need no server, root or system package
	@# With no PATH, a test that needs a system package fails here on every machine until it is marked.
	PATH=/nonexistent $(BIN)/pytest -q -n 2 -p no:cacheprovider -m 'not integration' $(ARGS)

test: lint ## The same, and all tests but those of the image
	@scripts/need-packages $(TEST_TOOLS)
	@# Many tests start Python, which would compile these each time where PYTHONDONTWRITEBYTECODE is set.
	$(BIN)/python -m compileall -q appliance tests/support
	scripts/isolated $(BIN)/pytest -q -n 3 --dist worksteal -p no:cacheprovider $(ARGS)

ci: ## Run `test`, and then the two halves of `test-vm` side by side
	$(MAKE) --no-print-directory --jobs .venv/dev ci-packages
	$(MAKE) --no-print-directory --jobs --output-sync=target test image
	@# Each half gets a core. A guest's second processor would spend much of its time spinning for the first.
	$(MAKE) --no-print-directory --jobs --keep-going --output-sync=target GUEST_PROCESSORS=1 test-vm-single test-vm-rack

ci-packages: | $(BIN)/pip
	@scripts/need-packages $(TEST_TOOLS) $(IMAGE_TOOLS) $(VM_TEST_TOOLS)

test-s3: .venv/dev ## Run the tests of buckets against a real Ceph
	@scripts/need-packages ceph-mon ceph-osd radosgw iproute2 openssl
	scripts/isolated --real-root env S3_SERVER=radosgw $(BIN)/pytest -q -p no:cacheprovider -k bucket tests/archive/tiers $(ARGS)

bench: .venv/dev ## Measure against Orthanc; needs 10 GB of free disk
	@scripts/need-packages dcmtk orthanc iproute2
	scripts/isolated --real-root $(BIN)/python -m tests.bench $(ARGS)

endurance: .venv/dev ## Run half an hour of mixed work with kills; needs 3 GB of free disk
	@scripts/need-packages iproute2
	scripts/isolated --real-root $(BIN)/python -m tests.endurance $(ARGS)

fuzz: .venv/fuzz ## Fuzz each parser for a minute
	@scripts/need-packages openssl
	$(BIN)/python -m tests.fuzz $(ARGS)

docs: .venv/dev ## Generate docs/reference.md and docs/conformance.md from the code
	$(BIN)/python scripts/reference.py >docs/reference.md
	$(BIN)/python -m appliance.conformance >docs/conformance.md

lock: ## Resolve the lock files again; needs uv
	uv pip compile -q --universal --generate-hashes --no-header --python-version 3.11 pyproject.toml -o requirements.lock
	uv pip compile -q --universal --generate-hashes --no-header --python-version 3.11 pyproject.toml --extra dev \
	  -c requirements.lock -o requirements-dev.lock
	uv pip compile -q --universal --generate-hashes --no-header --python-version 3.11 --group fuzz -o requirements-fuzz.lock

$(BIN)/pip:
	@command -v $(PYTHON) >/dev/null && $(PYTHON) -c 'import ensurepip' 2>/dev/null || scripts/need-packages python3-venv
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed; install one with its venv module")'
	$(PYTHON) -m venv .venv

.venv/runtime: requirements.lock pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --require-hashes -r requirements.lock
	$(BIN)/pip install -q --no-deps -e .
	@touch $@

.venv/dev: requirements-dev.lock .venv/runtime
	$(BIN)/pip install -q --require-hashes -r requirements-dev.lock
	@touch $@

.venv/fuzz: requirements-fuzz.lock .venv/dev
	$(BIN)/pip install -q --require-hashes -r requirements-fuzz.lock
	@touch $@

include image/targets.mk
