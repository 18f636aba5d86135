apiVersion: v2
name: troth
description: A transactional key-value store, and the operator that runs it
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
