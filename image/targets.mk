IMAGE_TOOLS := mmdebstrap debian-archive-keyring gpg openssl ovmf
VM_TOOLS := qemu-system-x86 qemu-utils ovmf socat
VM_TEST_TOOLS := $(VM_TOOLS) dosfstools iproute2 mtools
# Directories are listed too, so that removing a file counts as a change. The slash tells image/ from the target.
IMAGE_INPUTS := $(shell find appliance image/ rootfs -name __pycache__ -prune -o ! -type l -print) \
  $(wildcard $(or $(KEYS),keys)/*) pyproject.toml requirements.lock
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=KEYS,DEBIAN_SOURCES)
VM_TESTS := scripts/isolated --real-root env GUEST_PROCESSORS=$(GUEST_PROCESSORS) \
  $(BIN)/pytest -v --tb=short --durations=0 --durations-min=5 -p no:cacheprovider -o timeout=1500 tests/vm

.PHONY: image vm vm-panel test-vm test-vm-single test-vm-rack test-vm-all

image: build/appliance.raw ## Build the disk image, update bundle, checksums and SBOM in build/

vm: build/appliance.raw ## Boot the image under QEMU, with its console here and its disks in ./data/vm
	@scripts/need-packages $(VM_TOOLS)
	@exec $(BIN)/python -m hw $(ARGS)

vm-panel: .venv/dev ## Show the front panel of the running `make vm`, and press its keys
	@exec $(BIN)/python -m hw --panel $(ARGS)

test-vm: build/appliance.raw ## Test the image under QEMU
	@scripts/need-packages $(VM_TEST_TOOLS)
	$(VM_TESTS) -m 'not slow' $(ARGS)

# The two halves of `test-vm`. They share no machine, so they can run at once.
test-vm-single: build/appliance.raw
	@scripts/need-packages $(VM_TEST_TOOLS)
	$(VM_TESTS) -m 'not slow and not rack' $(ARGS)

test-vm-rack: build/appliance.raw
	@scripts/need-packages $(VM_TEST_TOOLS)
	$(VM_TESTS) -m 'not slow and rack' $(ARGS)

test-vm-all: build/appliance.raw ## The same, and the scenarios that take many boots
	@scripts/need-packages $(VM_TEST_TOOLS) dnsmasq-base exfatprogs nfs-ganesha nfs-ganesha-vfs
	$(VM_TESTS) $(ARGS)

build/appliance.raw: $(IMAGE_INPUTS) | .venv/dev
	@scripts/need-packages $(IMAGE_TOOLS)
	$(AS_ROOT) $(BIN)/python -B -m image
